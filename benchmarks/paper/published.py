"""Relative ESS at the central observation, from the step-size table of Malory and Sherlock.

Each tuple runs from the largest step to the smallest. The table's other observations were chosen at
random and are not named, so there is nothing to set beside them.
"""

PUBLISHED = {
    ("Birth-death", 0.2, "rbbar-ode"): (0.9992, 0.9995, 0.9997, 0.9997, 0.9997),
    ("Birth-death", 0.2, "rbbar-lna"): (0.9992, 0.9995, 0.9997, 0.9997, 0.9997),
    ("Birth-death", 1, "rbbar-ode"): (0.9926, 0.9938, 0.9947, 0.9948, 0.9948),
    ("Birth-death", 1, "rbbar-lna"): (0.9925, 0.9936, 0.9944, 0.9945, 0.9946),
    ("Birth-death", 2, "rbbar-ode"): (0.9367, 0.9387, 0.9405, 0.9406, 0.9406),
    ("Birth-death", 2, "rbbar-lna"): (0.9344, 0.9362, 0.9378, 0.9378, 0.9378),
    ("Lotka-Volterra", 1, "rbbar-ode"): (0.9719, 0.9733, 0.9744, 0.9745, 0.9746),
    ("Lotka-Volterra", 1, "rbbar-lna"): (0.9716, 0.9731, 0.9744, 0.9745, 0.9746),
    ("Lotka-Volterra", 4, "rbbar-ode"): (0.6635, 0.6721, 0.6767, 0.6746, 0.6755),
    ("Lotka-Volterra", 4, "rbbar-lna"): (0.6574, 0.6694, 0.6765, 0.6749, 0.6757),
    ("Lotka-Volterra", 7, "rbbar-ode"): (0.3379, 0.3678, 0.3688, 0.3709, 0.3664),
    ("Lotka-Volterra", 7, "rbbar-lna"): (0.3350, 0.3683, 0.3756, 0.3772, 0.3727),
    ("Gene expression", 0.4, "rbbar-ode"): (0.9370, 0.9408, 0.9441, 0.9444, 0.9446),
    ("Gene expression", 0.4, "rbbar-lna"): (0.9372, 0.9409, 0.9442, 0.9445, 0.9447),
    ("Gene expression", 2, "rbbar-ode"): (0.4289, 0.4355, 0.4469, 0.4442, 0.4372),
    ("Gene expression", 2, "rbbar-lna"): (0.4289, 0.4352, 0.4468, 0.4442, 0.4370),
    ("Gene expression", 3.6, "rbbar-ode"): (0.1404, 0.1551, 0.1557, 0.1519, 0.1624),
    ("Gene expression", 3.6, "rbbar-lna"): (0.1403, 0.1554, 0.1556, 0.1520, 0.1628),
}
