//! Connection tracking. The numbers are those of `linux/netfilter/nfnetlink_conntrack.h`.

use std::io;

use nix::libc;

use super::attributes::Request;
use super::netlink::Netlink;

const IPCTNL_MSG_CT_DELETE: i32 = 2;
const CTA_MARK: u16 = 8;

/// Deletes the entries that have this mark. The next packet of each such flow counts as its first.
pub(crate) fn forget_marked(mark: u32) -> io::Result<()> {
    let kind = (libc::NFNL_SUBSYS_CTNETLINK << 8 | IPCTNL_MSG_CT_DELETE) as u16;
    let request = Request::new(&[0; 4]).with(CTA_MARK, &mark.to_be_bytes());
    Netlink::open_netfilter()?.request(kind, 0, &request)
}
