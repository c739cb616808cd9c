//! Store, read and play video and audio in a Capstan cluster.
