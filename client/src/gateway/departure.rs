//! What a stopping gateway tells the leader.

use crate::Client;

impl Client {
    /// Takes this gateway off the leader's list. From now on it is refused new leases.
    #[doc(hidden)]
    pub async fn withdraw(&self) {
        self.shared.session.withdraw().await;
    }

    /// Once it has withdrawn: the base URLs of gateways that the leader has just heard from.
    #[doc(hidden)]
    pub fn other_gateways(&self) -> Vec<String> {
        self.shared.session.other_gateways()
    }

    /// Gives back every lease, even those in use. Uploads go on.
    #[doc(hidden)]
    pub async fn release_leases(&self) {
        self.shared.session.release_leases().await;
    }
}
