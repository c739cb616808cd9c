//! Serves a Capstan cluster's objects over HTTP.
