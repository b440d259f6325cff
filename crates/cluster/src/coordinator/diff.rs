//! Comparing snapshots. They do not change, so this takes no range lock and goes past the cache.

use std::time::Duration;

use super::Coordinator;
use crate::api::{Access, Error, Result};
use crate::protocol::volumes::{DigestStep, Message};
use crate::protocol::{Answer, Attachment};

/// The first and the longest pause while a digest waits for trims.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

impl Coordinator {
    pub(super) async fn digest(&self, attachment: &Attachment) -> Result<Answer> {
        if matches!(attachment.access, Access::Receive(_)) {
            self.checkpoint_all().await?;
        } else if !self.check(attachment, 0, 0, |listing| listing.is_snapshot)? {
            return Err(Error::Invalid("only a snapshot has a digest".to_owned()));
        }
        let (mut scan, mut pause) = (None, FIRST_PAUSE);
        loop {
            let step = self.read_patiently(|| self.volumes.ask(|reply| Message::Digest(attachment.view, scan, reply)));
            let step = step.await;
            self.check(attachment, 0, 0, |_| ())?;
            match step? {
                DigestStep::Done(digest) => return Ok(Answer::Digest(digest)),
                DigestStep::Scanning(further) => scan = Some(further),
                DigestStep::Wait => {
                    tokio::time::sleep(pause).await;
                    (scan, pause) = (None, LONGEST_PAUSE.min(2 * pause));
                }
            }
        }
    }

    /// It writes nothing, and reads no disk.
    pub(super) async fn is_unchanged(&self, volume: String, snapshot: String) -> Result<Answer> {
        let head = self.ledger().directory.named(&volume).ok_or_else(|| Error::not_found(&volume))?.id;
        if self.ledger().unsaved.iter().any(|write| write.record.view == head) {
            return Ok(Answer::Verdict(false));
        }
        Ok(Answer::Verdict(self.volumes.ask(|reply| Message::IsUnchanged { volume, snapshot, reply }).await))
    }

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
