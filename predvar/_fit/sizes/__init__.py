"""Choose the size of a model: its number of latent variables l, and its order s.

A *grid* is a table of scores, with one cell for each size, all measured on the same windows. Lower
is better. `search.choose_size` runs the automatic choice, in this order:

1. `choice.make_grid` picks the kind of grid that suits the data, and scores a few small sizes.
2. `search.py` enlarges the grid for as long as the best size is on its edge, and that pays.
3. With an information criterion, it bisects the values of l that it skipped beside the winner.
4. With such a criterion and few channels, it rescores the winner's neighbours by the solver.
5. `Grid.winner` takes the best size, if that beats the model with no dynamics. Cross-validation in
   a sketch takes the simplest of the sizes that are nearly as good.
6. If l is open and no criterion was named, `veto.py` tests on held-out blocks whether there are
   any dynamics at all. If not, l = s = 0.

The public `select_size` takes only steps 1 and 5, with the sizes that the user lists. While gaps
are being filled, the rounds of `_gaps/rounds.py` name "bic" in place of "hq", and so have no veto.
The last fit to the filled rows has the user's own settings again.

To change ...                         see ...
which grid is used when               choice.py
what all grids share                  grid.py
an information criterion's formula    criteria.py, and its name in _data/settings.py
the grids that use those criteria     criteria_grids.py
the grids that cross-validate         cv_grids.py
criterion="factors"                   factors.py
where the search starts and stops     search.py
the test for any dynamics             veto.py
"""
