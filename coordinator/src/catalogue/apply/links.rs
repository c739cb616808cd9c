//! Applies the commands that revoke links.

use capstan_proto::{limits::MAX_REVOKED_LINKS, v1::LinkInfo};

use super::machine::{Machine, Outcome};
use crate::{
    catalogue::{
        errors::require,
        links::{self, CUTOFF_ROW},
        tables::{LINK_CUTOFF, REVOKED_LINKS},
    },
    consensus::kv::KvError,
};

/// A revocation is kept this long after its link has expired, for the sake of gateways whose clocks are behind.
const CLOCK_MARGIN_S: u64 = 24 * 3600;

impl Machine<'_> {
    pub(super) fn revoke_link(&mut self, link: &LinkInfo) -> Outcome<()> {
        if links::check(self.txn, link)?.revoked {
            return Ok(());
        }
        let now_unix_s = self.unix_ms / 1000;
        // If this forgets any link, the count falls below the limit. So a refused command has changed nothing.
        let kept = self.forget_links(|it| it.expires_unix_s.saturating_add(CLOCK_MARGIN_S) < now_unix_s)?;
        require!(
            kept < MAX_REVOKED_LINKS,
            "{MAX_REVOKED_LINKS} revoked links have yet to expire, which is the limit; use `capstan url --revoke-all`"
        );
        REVOKED_LINKS.put(self.txn, &link.id.to_vec(), link);
        self.totals.revision += 1;
        Ok(())
    }

    pub(super) fn revoke_all_links(&mut self) -> Result<(), KvError> {
        let cutoff = (LINK_CUTOFF.get(self.txn, CUTOFF_ROW)?.unwrap_or(0) + 1).max(self.unix_ms);
        LINK_CUTOFF.put(self.txn, CUTOFF_ROW, &cutoff);
        self.totals.revision += 1;
        self.forget_links(|link| link.serial <= cutoff).map(drop)
    }

    /// Deletes the revocations that `is_needless` picks, and returns how many are left.
    pub(super) fn forget_links(&mut self, is_needless: impl Fn(&LinkInfo) -> bool) -> Result<usize, KvError> {
        let all = REVOKED_LINKS.scan(self.txn, "", "").collect::<Result<Vec<_>, _>>()?;
        let (needless, kept): (Vec<_>, Vec<_>) = all.into_iter().partition(|(_, link)| is_needless(link));
        needless.iter().for_each(|(id, _)| REVOKED_LINKS.delete(self.txn, id));
        Ok(kept.len())
    }
}
