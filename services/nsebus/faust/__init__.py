"""What the processor shares with a team's own Faust apps."""
