"""Phase portraits of planar models: nullclines and the manifolds of saddles."""
