//! What a service may be called.

/// Whether a session's scope may hold `name`. Names travel in URL paths and terminals, where an
/// empty one, `.`, `..`, outer spaces and control characters would change their meaning.
///
/// ```
/// use agentkeys_limits::is_service_name;
///
/// assert!(is_service_name("open router"));
/// assert!(!["", ".", "..", " mail", "mail\n", "a\tb"].into_iter().any(is_service_name));
/// ```
pub fn is_service_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && name.trim() == name && !name.contains(char::is_control)
}

/// What precedes the name of a service that has been taken out of a scope. It keeps its place there,
/// because records that are on their way name services by their places.
pub const WITHDRAWN: u8 = 0;
