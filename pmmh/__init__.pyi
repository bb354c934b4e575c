# The public names. `__init__.py` reads this list, and loads each on first use.

from . import plots as plots
from .analysis.calibration import calibrate as calibrate
from .analysis.comparison import compare_proposals as compare_proposals
from .analysis.diagnosis import diagnose as diagnose
from .analysis.evidence import evidence as evidence
from .analysis.findings import FitWarning as FitWarning
from .analysis.prediction import predict as predict
from .analysis.report import write_report as write_report
from .api import sample as sample
from .bridges import Bridge as Bridge
from .bridges import Lookahead as Lookahead
from .bridges import ResidualBridge as ResidualBridge
from .bridges import Step as Step
from .bridges import Sweep as Sweep
from .data import read_data as read_data
from .errors import DataError as DataError
from .errors import ModelError as ModelError
from .filtering.likelihood import log_likelihood as log_likelihood
from .filtering.simulation import sample_bridges as sample_bridges
from .filtering.simulation import simulate as simulate
from .model import Model as Model
from .model import load_model as load_model
from .sampling.fit import load_fit as load_fit

__version__: str
