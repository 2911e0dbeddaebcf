"""From a TIFF stack to a CSV of positions and a picture: python localise.py stack.tif --help"""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image, ImageSequence

import brexbench

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("stack", type=Path)
parser.add_argument("--pixel", type=float, default=100, help="nanometres")
parser.add_argument("--sigma", type=float, default=1.1, help="of the blur, in pixels")
parser.add_argument("--background", type=float, help="in counts; by default the first frame's median")
parser.add_argument("--lambda0", type=float, help="by default 12.5 times the first frame's variance of noise")
options = parser.parse_args()

try:
    frames = [np.asarray(page, float) for page in ImageSequence.Iterator(Image.open(options.stack))]
except OSError as error:
    sys.exit(f"error: {error}")
if frames[0].ndim != 2:
    sys.exit("error: the frames should have one channel, and no colours")
background = np.median(frames[0]) if options.background is None else options.background
noise = np.median(np.abs(np.diff(frames[0]))) / 0.954  # the median of |a − b| for two normal draws of deviation 1
lambda0 = options.lambda0 or 12.5 * noise**2
blur = brexbench.Blur(frames[0].shape, sigma=options.sigma, zoom=4)

found = []
for index, frame in enumerate(frames):
    result = brexbench.solve(brexbench.Problem(blur, frame - background, lambda0=lambda0, lower=0), "graduated")
    row, column = options.pixel * blur.positions(result.x).T
    found.append(pd.DataFrame({"frame": index, "x_nm": column, "y_nm": row, "counts": result.x[result.support]}))
    print(f"\rframe {index + 1} of {len(frames)}", end="", file=sys.stderr)
spikes = pd.concat(found)
spikes.to_csv(f"{options.stack.stem}_positions.csv", index=False)

height, width = options.pixel * np.array(frames[0].shape)
density = np.histogram2d(spikes.y_nm, spikes.x_nm, blur.dims, [(0, height), (0, width)])[0]
figure, panels = plt.subplots(1, 2, figsize=(10, 5), layout="constrained", sharey=True)
for axes, image, title in zip(panels, (np.mean(frames, 0), np.sqrt(density)), ("mean frame", "spikes"), strict=True):
    axes.imshow(image, cmap="inferno", extent=(0, width, height, 0))
    axes.set(title=title, xlabel="nm")
figure.savefig(f"{options.stack.stem}_positions.png", dpi=150)
print(f"\n{len(spikes)} spikes at lambda0 = {lambda0:.4g}, over a background of {background:g}")
