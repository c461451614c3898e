"""The code exercises: a module for each lesson, with its solutions and a list, EXERCISES."""
