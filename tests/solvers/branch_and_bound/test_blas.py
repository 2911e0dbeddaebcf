from threadpoolctl import threadpool_limits

from brexbench.solvers.branch_and_bound.parallel import blas


def threads():
    return {library["num_threads"] for library in blas._libraries().select(user_api="blas").info()}


def test_tasks_that_overlap_leave_no_limit_behind():
    with threadpool_limits(2):
        before = threads()
        first, second = blas.one_thread(), blas.one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before == {2}
