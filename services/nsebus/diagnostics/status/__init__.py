"""`nsebus status`: is it working?"""
