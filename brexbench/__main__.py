from brexbench.cli import main

main()
