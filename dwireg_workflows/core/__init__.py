"""Arrays in, arrays out. Points, gradients, tensors and SH are all in world RAS+ mm."""
