"""How each `Limit` gets its weight, from values that are known only through minibatches.

Begin with `controller.py` for the idea, and `limit_set.py` for the limits' part in a step. The
package uses these terms:

    group   one of a limit's values. A scalar limit has one group
    entry   a group's value as it comes among the losses, in a training batch
    value   what is to stay within the sides: the entry, or an estimate of what would be observed
    side    the lower or the upper bound. Arrays `(2, groups)` have a row for each
    scale   the running norm of a group's gradient
    ξ       a group's multiplier: the weight of its normalised gradient, beside 1 for the tasks
    clock   the number of steps so far
"""
