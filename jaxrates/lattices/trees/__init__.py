"""Binomial and trinomial trees for one-factor models.

clock                 the times of the slices
step_moments          the discount, mean and variance of one step, and its fit to a curve
tree                  what both trees share: nodes, steps either way, and forward induction
binomial, trinomial   the spacing of the nodes, and the branches' probabilities
gaussian              the trinomial step in five numbers, for a Gaussian short rate
rooting               a fitted tree from any valuation state
result, figure        the public `Lattice`, and its drawing as text
"""
