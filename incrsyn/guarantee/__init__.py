"""What a certificate assumes, as data, and the sentences that follow from that."""
