"""The rainfall-runoff models, each for one block of parameter sets in lanes, and their sampler.

Every model kernel takes arrays that are all in single or all in double precision:

- ``parameters`` (parameter, lane), which end with the model's constants;
- ``forcing`` (time, input), or (time, input, lane) if each set has its own;
- ``stores`` (store, lane), which it leaves at their final values. After the named stores comes the
  water that entered the unit hydrographs on each of the last steps, the latest first;
- ``flow`` (time, lane), which it fills;
- ``work`` (row, lane), with a row for each step and three for each store.
"""
