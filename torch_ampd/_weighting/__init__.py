"""How each task's loss gets its factor. docs/method.md has the idea and a worked example.

Begin with `task_weights.py`, which owns the state. The package uses these terms:

    probe       a measurement of one task's gradient
    refresh     a step that probes all the tasks
    block       a parameter, or several that linear constraints tie together
    scale       the running norm of a task's gradient, on the blocks that it shares with others
    correction  the QP's weight for a task, as a multiple of an equal weight
    share       preference times correction, scaled so that the tasks' shares sum to 1
    factor      the number that a loss is multiplied by: about its share over its scale
    crowd       so many tasks that only a sample of them is probed
    clock       the number of steps so far
"""
