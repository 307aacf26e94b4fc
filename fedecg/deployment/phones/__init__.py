"""Phones: their page, their gateway and their invitations."""
