from .curves import bifurcation_curve as bifurcation_curve
from .curves import bifurcation_curves as bifurcation_curves
from .diagram import branches as branches
from .hopf import hopf_points as hopf_points
