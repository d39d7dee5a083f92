"""The reader of sessions: stays, position fixes and trips of users who move."""
