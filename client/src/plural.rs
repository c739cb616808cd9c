//! Counts with their nouns, for messages to the operator.

/// Gives "1 disk" or "2 disks".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
