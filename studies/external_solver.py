"""Stands in for a compiled solver: a cup that cools from 90 degrees, by Euler's method."""

import sys

deck = {}
with open(sys.argv[1]) as lines:  # noqa: PTH123 - pathlib would double the start-up time
    for line in lines:
        name, equals, value = line.partition("=")
        if equals:
            deck[name.strip()] = float(value)

steps = 32 * 2 ** int(deck["refinement"])
temperature = 90.0
for _ in range(steps):
    temperature -= deck["minutes"] / steps * deck["rate"] * (temperature - deck["room"])

print(f" COOLING: {steps} STEPS")
print(f" FINAL TEMPERATURE {temperature:.15E}".replace("E+", "D+").replace("E-", "D-"))
