//! What a biometric provider can establish about a user, given their factors.

use crate::domain::factors::Factors;
use crate::policy::biometric::{Provider, Vendor};
use crate::providers::biometric::is_web_url;

impl Provider {
    /// Whether it can be offered, under this name, to a user with these factors.
    pub(crate) fn is_usable(&self, name: &str, factors: &Factors) -> bool {
        !self.require_identity || self.identifies(name, factors)
    }

    /// Whether a pass would show who the person is, and not only that someone is there.
    pub(crate) fn identifies(&self, name: &str, factors: &Factors) -> bool {
        self.reference(name, factors).is_some()
            || (self.vendor == Vendor::FaceSign && factors.email.is_some())
    }

    /// What the vendor compares the face with. FaceSign takes only the URL of an image.
    pub(crate) fn reference(&self, name: &str, factors: &Factors) -> Option<String> {
        let id = factors.provider_ids.get(name)?;
        (self.vendor != Vendor::FaceSign || is_web_url(id)).then(|| id.clone())
    }
}
