"""What a source as free as a candidate's gains on the same images, with no lens.

Pixels describe an irregular galaxy, spiral arms or a ring better than a few ellipses do. That is no
sign of a lens, so the greatest of these gains is taken off a candidate's margin.
"""
