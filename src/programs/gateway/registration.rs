//! The name of a user who registers, which only the client's request shows.
//!
//! **A name is believed only for the registration that the relay has challenged or granted.**

#[derive(Default)]
pub(super) struct Registration {
    /// In the request that the relay has yet to answer.
    asked: Option<String>,
    challenged: Option<String>,
}

impl Registration {
    pub(super) fn asked_for(&mut self, name: String) {
        self.asked = Some(name);
    }

    /// The relay has answered with a challenge, or with an error.
    pub(super) fn answered(&mut self, is_challenge: bool) {
        let asked = self.asked.take();
        if is_challenge {
            self.challenged = asked;
        }
    }

    /// Empty if the name is not known.
    pub(super) fn granted(self) -> String {
        self.challenged.or(self.asked).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_request_does_not_rename_the_one_that_was_challenged() {
        for is_answered in [true, false] {
            let mut registration = Registration::default();
            registration.asked_for("eve".into());
            registration.answered(true);
            registration.asked_for("ada".into());
            if is_answered {
                registration.answered(false);
            }
            assert_eq!(registration.granted(), "eve");
        }
    }
}
