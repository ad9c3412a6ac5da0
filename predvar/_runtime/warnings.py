"""A subclass of warning for each cause, so that no code has to read a message to tell them apart.

Users filter on the public classes that these derive from.
"""

from predvar._runtime.errors import ConvergenceWarning, DataWarning, PredVARWarning


class LostResamplesWarning(DataWarning):
    """Some resamples could not be fitted."""


class UnconvergedRefitsWarning(ConvergenceWarning):
    """Many refits or sizes did not converge."""


class MixedVariablesWarning(DataWarning):
    """Resamples cannot tell some latent variables apart."""


class FailedWindowWarning(DataWarning):
    """A rolling window could not be fitted."""


class EmptyChannelWarning(DataWarning):
    """A channel has no value at all."""


class LeftOutCellsWarning(DataWarning):
    """A chunk has values in cells of a field that were empty when its stream began."""


class UnsettledFillWarning(ConvergenceWarning):
    """Filled values had not settled."""


class UnstableModelWarning(PredVARWarning):
    """The latent VAR has a root outside the unit circle."""


class WildForecastWarning(PredVARWarning):
    """A forecast swings far beyond the data."""


class ChangedFileWarning(DataWarning):
    """A data file differs from the published one."""


class EarlierChunkWarning(DataWarning):
    """A chunk begins before the last one ended."""


class UnsteadyTrainingWarning(DataWarning):
    """A monitor's training rows are not of one steady state."""


class FailedFoldsWarning(DataWarning):
    """Some of the refits that set a monitor's limits failed."""


class RoundedRowsWarning(DataWarning):
    """New rows have fewer digits than the training rows."""


class BeyondHorizonWarning(DataWarning):
    """A forecast goes past the steps that were validated."""


class ShortHorizonWarning(DataWarning):
    """The rows validate fewer steps than were asked for."""


class HighestOrderWarning(ConvergenceWarning):
    """The best order is the highest that was tried."""


class VetoedSizeWarning(DataWarning):
    """Held-out blocks showed none of the dynamics that a criterion found."""


class SpikesWarning(DataWarning):
    """A few lone spikes hold much of the variance."""


class FilteredWarning(DataWarning):
    """The data looks low-pass filtered."""


class TrendWarning(DataWarning):
    """A channel rises or falls steadily."""


class FarValueWarning(DataWarning):
    """A sentinel or a row of totals outweighs the other rows."""


class CounterWarning(DataWarning):
    """A channel counts the rows."""


class LostWindowsWarning(DataWarning):
    """Gaps cost a large share of the windows."""


class UnevenTimeWarning(DataWarning):
    """The times are not evenly spaced."""


class TimeJumpWarning(DataWarning):
    """The times are regular but for some jumps."""


class MarkedRowsWarning(DataWarning):
    """Rows with text in place of a time were left out."""


class UnorderedTimeWarning(DataWarning):
    """The times cannot be put in order."""


class AmbiguousDatesWarning(DataWarning):
    """The dates can be read in more than one way."""


class FallingLabelsWarning(DataWarning):
    """The row labels fall, so the newest row may come first."""


class ShortRunsWarning(DataWarning):
    """Runs that hold no window were left out."""


class ForgottenRowsWarning(DataWarning):
    """A stream no longer has the rows to choose a shrinkage on."""


class UntestedShrinkageWarning(DataWarning):
    """The rows were too few to hold any out."""


class OverfitWarning(DataWarning):
    """The predictability is much higher on the training rows than on held-out rows."""


class UnconvergedWarning(ConvergenceWarning):
    """A fit stopped at `max_iter`."""


class DespikedWarning(DataWarning):
    """`despike` changed some cells."""


class GridEdgeWarning(ConvergenceWarning):
    """The best size is on an edge of the grid."""


class FewReadingsWarning(DataWarning):
    """A channel has too few readings for its fills and their bands to be trusted."""


class FilledDynamicsWarning(DataWarning):
    """The observed cells show no dynamics, so the filling may have made them up."""


class SurprisingRowsWarning(DataWarning):
    """The last rows before a forecast were missed by far more than those that validated it."""


class DistantInputsWarning(DataWarning):
    """An input lies far outside the range that its effect was learnt on."""


class GuessedTimeWarning(DataWarning):
    """Nothing tells which dimension of a labelled array is time."""


class FrozenSensorWarning(DataWarning):
    """A monitored channel has stopped varying."""


class TimeStepWarning(DataWarning):
    """The rows have another time step than those of the fit."""


class SeasonSlipWarning(DataWarning):
    """A holiday or a change of the clocks puts the later steps of a forecast out of phase."""


class MisalignedInputsWarning(DataWarning):
    """Inputs without labels seem to start earlier than Y."""


class InseparableModesWarning(DataWarning):
    """Some roots are so close that only the sum of their modes has a meaning."""
