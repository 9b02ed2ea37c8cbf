"""`nsebus doctor`: is it set up right?"""
