"""What an operator can ask of a running router: status, doctor, metrics and captures."""
