"""What a protocol measures twice should look alike. These functions measure how far it does."""
