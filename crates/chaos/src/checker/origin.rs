//! Marks that say whether two things were copied from the same one.

use std::rc::Rc;

/// Each new one equals only its own clones.
#[derive(Clone, Default)]
pub struct Origin(Rc<()>);

impl PartialEq for Origin {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}
