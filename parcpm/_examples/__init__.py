"""The built-in cases. Each is a case file beside this one; its readings are simulated on demand."""

DESCRIPTIONS = {
    "isotropic": "one conductivity field with a soft inclusion, from 100 sensors",
    "orthotropic": "k11 and k22 along fixed axes, from two experiments with 144 sensors",
    "turning": "k11 and k22 while the axes make a quarter turn, from 144 sensors",
    "laser": "two conductivities and a fibre angle from a film of a laser spot, in SI units",
    "flaw": "a flaw with sharp edges in a steel sheet, from a film, in SI units",
}
SENSORS_A_SIDE = {"isotropic": 10, "orthotropic": 12, "turning": 12}
"""Of a square lattice of sensors."""
