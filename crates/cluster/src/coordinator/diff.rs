//! Comparing snapshots. They do not change, so this takes no range lock and goes past the cache.

use super::Coordinator;
use crate::api::{Error, Result};
use crate::protocol::volumes::Message;
use crate::protocol::{Answer, Attachment};

impl Coordinator {
    pub(super) async fn diff(&self, base: &Attachment, target: &Attachment, offset: u64) -> Result<Answer> {
        self.check_comparable(base, target)?;
        let message = |reply| Message::Diff { base: base.view, target: target.view, offset, reply };
        let page = self.read_patiently(|| self.volumes.ask(message)).await;
        // A snapshot that was deleted meanwhile is the cause of any fault.
        self.check_comparable(base, target)?;
        page.map(Answer::Diff)
    }

    fn check_comparable(&self, base: &Attachment, target: &Attachment) -> Result<()> {
        let listing = |attachment| self.check(attachment, 0, 0, Clone::clone);
        let (base, target) = (listing(base)?, listing(target)?);
        if let Some(volume) = [&base, &target].into_iter().find(|it| !it.is_snapshot) {
            return Err(Error::Invalid(format!("only snapshots can be compared, and `{}` is a volume", volume.name)));
        }
        if base.family != target.family {
            return Err(Error::Invalid(format!(
                "`{}` and `{}` share no history; compare snapshots of one volume, or of a volume and its clones",
                base.name, target.name
            )));
        }
        Ok(())
    }
}
