"""Movies: drawn frame by frame, and encoded by ffmpeg."""
