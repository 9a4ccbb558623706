"""PyPSA networks, in and out. PyPSA itself is imported only when one is read or written.

Imports point down this list: ``write``, ``read``, ``formats``, and the modules beside this one.
"""
