"""Making a list, in stages that `pipeline` runs in order.

A `person` is worked out once. For each `shelf` there is then a `mask`, and a `profile` that holds
the `heads` of its `score`. `sources` find candidates: by a `scan` for the best scores, a `walk`,
shared `baskets`, the user's `habits` and `content`. `features` turn the `evidence` about them into
numbers, by which the `reranker` of one of the `plans` orders them.
"""
