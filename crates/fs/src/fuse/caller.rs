//! What a request does not say about the process that made it.

use fuser::Request;

pub struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        Self { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }

    /// Whether it is root or in the group. One whose groups cannot be seen counts as outside.
    pub fn may_act_for(&self, group: u32) -> bool {
        let is_supplementary = || {
            let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap_or_default();
            let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
            groups.split_whitespace().any(|other| other.parse() == Ok(group))
        };
        self.uid == Some(0) || self.gid == Some(group) || is_supplementary()
    }
}
