"""One public question a file. Making its job checks the input, and `solve` then computes."""
