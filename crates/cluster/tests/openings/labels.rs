//! Labels that are whole, but in the wrong place.

use crate::fixtures::Fixture;
use crate::machine::Machine;
use crate::simulate;

#[test]
fn a_disk_that_bears_another_members_label_does_not_displace_that_member() {
    let fixture = Fixture::load("killed");
    for (source, target) in [(0, 1), (1, 0), (2, 0), (1, 2)] {
        let mut image = fixture.image.clone();
        image.members[target].1.overwrite(0, fixture.image.members[source].1.block(0));
        simulate(async { fixture.contents.verify(&Machine::new(&image, 1).open().await).await });
    }
}
