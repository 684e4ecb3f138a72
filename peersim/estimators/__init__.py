"""The estimators, behind the one interface of `base.Estimator`."""

from peersim.estimators.base import Estimator
from peersim.estimators.cmle import Cmle
from peersim.estimators.gmm import Gmm
from peersim.estimators.graham import Graham
from peersim.estimators.qmle import Qmle
from peersim.estimators.wald import Wald

ESTIMATORS: dict[str, type[Estimator]] = {
    "qmle": Qmle,
    "cmle": Cmle,
    "gmm": Gmm,
    "graham": Graham,
    "wald": Wald,
}
