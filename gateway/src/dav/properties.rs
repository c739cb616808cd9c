//! The properties that a client can ask for.

/// The namespace of WebDAV's own elements.
pub(super) const DAV: &str = "DAV:";

/// The name of any property, whether or not a resource has it.
#[derive(Debug, PartialEq)]
pub(super) struct Property {
    pub(super) namespace: String,
    /// It is fit to be an element's name.
    pub(super) name: String,
}

/// What a PROPFIND asks of each resource.
#[derive(Debug, PartialEq)]
pub(super) enum Wanted {
    All,
    /// The names of all its properties, without their values.
    Names,
    Only(Vec<Property>),
}
