"""Fits the Michaelis-Menten law to the rates of an enzyme, and draws it with its band.

The data are Treloar's (1974), from Bates and Watts, Nonlinear Regression Analysis and Its
Applications (1988).

Usage: curve_fit.py [PICTURE]
"""

import sys

import cacute

substrate = [0.02, 0.02, 0.06, 0.06, 0.11, 0.11, 0.22, 0.22, 0.56, 0.56, 1.10, 1.10]
rate = [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200]

fit = cacute.curve_fit(lambda s, top, half: top * s / (half + s), substrate, rate)
print(fit)
lower, upper = fit.interval("half")
print(f"\nThe rate is at half its top at a concentration from {lower:.4f} to {upper:.4f}")

figure = fit.plot()
figure.axes[0].set_ylabel("rate, counts/min²")
figure.axes[1].set_xlabel("substrate, ppm")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "curve_fit.png", dpi=90)
