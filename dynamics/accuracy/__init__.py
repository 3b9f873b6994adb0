"""Error control: solve a job ever more finely, until its results agree within the tolerance.

Four objects pass through this package.

- A *question* (`question.py`) is a job, such as a run or a steady state. It knows how to solve
  itself once, and what the error of each of its values is relative to.
- A *resolution* (`solution.py`, like the next two) is one choice of the numerics: a back end, and a
  grid for each lead, that is the nodes which stand for its integrals over frequency.
- A *solution* holds the values that a question gives at one resolution. It has no error estimate.
- An *answer* holds the best values from several solutions, with uncertainties from their changes.

Start at `answer.py`, which turns a question into an answer in one of three ways:

    grids.py    up to two tiers     solve on ever finer grids, with the loop in `refine.py`
    tiers.py    `heom3` and beyond  do that at tier 2, then add deeper tiers as corrections
    cuts.py     `converged`         keep ever more auxiliary density operators

`stopping.py` estimates what further cuts would bring, and saves what it can of a job that stops
short.

Four relative errors are targets, and each leads to the next.

- The *tolerance* is the error that the user allows in the answer. Only this one is a promise.
- The *aim* is the error for which the first grids are chosen. It is usually the tolerance. It is
  less for tier 2 under a deep tier, which leaves room for the corrections, and can be less where a
  cheaper method stands in for the one that was asked for.
- The *accuracy* is the nominal error of one grid. It starts near the aim, and falls from one
  resolution to the next.
- The *precision* is the error that an iterative solve or a time integrator may make on that grid.
  It follows the accuracy, unless the resolution sets it.

Three more words describe the outcome. An *uncertainty* is the estimated absolute error of one
value, and a *magnitude* is what that is relative to. The *error* of an answer is the largest ratio
of the two, and is what must meet the tolerance.
"""
