"""One model's prior and posterior, and the data set behind it, in numbers."""

from .counts import UNKNOWN, by_arm, by_cluster, flow
from .decision import Decision, Endpoints
from .implied_prior import prior_draws, prior_shares
from .posterior import Observed, Posterior
