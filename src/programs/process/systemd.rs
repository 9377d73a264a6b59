//! Tells systemd how far the program has come. Without systemd it does nothing.

/// Clients are served, and signals are taken.
pub fn ready() {
    #[cfg(target_os = "linux")]
    if let Err(cause) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!(%cause, "cannot tell systemd that the start is done");
    }
}
