"""The ways to draw a posterior, one in each folder.

Each has a ``method`` module with ``why_not(run)`` and ``sample(run)``, and gets a ``Run``. None
imports another's insides, except that stand-ins run on the transport map of ``nuts``.
"""
