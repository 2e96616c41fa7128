"""The methods: each is a multiplier update and a rule for the penalty."""
