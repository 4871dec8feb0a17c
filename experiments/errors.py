"""Why a run can end without tables, bad input aside."""


class Unsolved(Exception):
    """An optimisation is infeasible, or did not converge."""


class WorkersFailed(Exception):
    """The processes or the cluster could not do the work."""
