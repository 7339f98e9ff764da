"""Sum discrete variables out of a density, where their elements are independent given the rest.

The joint density is compiled as ever. The sum is one more function of the same program, which also
writes each value's probability, so that `nuts.moves.summed` can draw the variables afterwards.

1. `summands` takes the log density apart into the arrays that it adds up.
2. `lifting` evaluates those at all of a variable's values at once, and follows which element each
   entry reads. `limits` reads the variable's bounds.
3. `table` builds the log density of each element at each value. A switchpoint's comes from running
   sums (`thresholds`).
4. `choosing` decides for each model what is summed, and over which `windows` of values. `treatment`
   lends it a short run of NUTS for that.
5. `summed_graph` compiles the sum once for a structure, `summed_density` binds it to one model, and
   `check_sum` checks it against the joint density.
"""
