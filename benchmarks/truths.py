"""Pairs of true fields, most of them not polynomials, for the studies of accuracy."""

TRUTHS = {
    "smooth": (
        "0.28 + 0.14*exp(-10*((x - 0.6)**2 + (y - 0.4)**2))",
        "0.09 + 0.03*cos(3*x)*sin(2.5*y)",
    ),
    "graded": ("0.2*exp(0.9*x - 0.4*y)", "0.07 + 0.06*x*y"),
    "wavy": ("0.3 + 0.06*sin(7*x + 1)*cos(5*y)", "0.1 + 0.02*sin(4*x - 6*y)"),
    "narrow bump": ("0.25 + 0.2*exp(-((x - 0.4)**2 + (y - 0.6)**2)/0.012)", "0.1 + 0.01*x"),
    "layer": ("0.3 + 0.1*tanh((y - 0.45)/0.1)", "0.1 + 0.03*tanh((y - 0.45)/0.1)"),
    "contrast of ten": ("0.08*10**(0.5 + 0.5*sin(2.2*(x + y) - 2.2))", "0.04*10**(x*(2 - x))"),
    "sharp inclusion": (
        "0.3 - 0.15*(1 - tanh((sqrt((x - 0.55)**2 + (y - 0.5)**2) - 0.18)/0.02))/2",
        "0.12 - 0.06*(1 - tanh((sqrt((x - 0.55)**2 + (y - 0.5)**2) - 0.18)/0.02))/2",
    ),
}
