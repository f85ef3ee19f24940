//! File capabilities, which an RPM holds as text and Linux as an extended attribute.

pub const XATTR: &[u8] = b"security.capability";

/// In the order of their numbers, as in capabilities(7).
const NAMES: &str = "chown dac_override dac_read_search fowner fsetid kill setgid setuid setpcap \
    linux_immutable net_bind_service net_broadcast net_admin net_raw ipc_lock ipc_owner \
    sys_module sys_rawio sys_chroot sys_ptrace sys_pacct sys_admin sys_boot sys_nice sys_resource \
    sys_time sys_tty_config mknod lease audit_write audit_control setfcap mac_override mac_admin \
    syslog wake_alarm block_suspend audit_read perfmon bpf checkpoint_restore";

const OPERATORS: [char; 3] = ['=', '+', '-'];
/// The attribute's first word. Its lowest bit makes all of the file's capabilities effective.
const REVISION_2: u32 = 0x0200_0000;

/// The attribute that setcap(8) makes of a text such as `cap_net_raw=ep`. `None` if the text is
/// empty, or is not in the form of cap_from_text(3).
pub fn attribute(text: &[u8]) -> Option<Vec<u8>> {
    let text = str::from_utf8(text).ok()?.to_ascii_lowercase();
    let mut clauses = text.split_whitespace().peekable();
    clauses.peek()?;
    let mut sets = [0_u64; 3];
    for clause in clauses {
        let (names, actions) = clause.split_at(clause.find(OPERATORS)?);
        let named = names
            .split(',')
            .try_fold(0, |all, name| Some(all | bits(name)?))?;
        let flag_lists = actions.split(OPERATORS).skip(1);
        for (operator, flags) in actions.matches(OPERATORS).zip(flag_lists) {
            if operator == "=" {
                sets = sets.map(|set| set & !named);
            }
            for flag in flags.chars() {
                let set = &mut sets["epi".find(flag)?];
                *set = if operator == "-" {
                    *set & !named
                } else {
                    *set | named
                };
            }
        }
    }
    let [effective, permitted, inheritable] = sets;
    let halves = [permitted, inheritable, permitted >> 32, inheritable >> 32];
    let words = [REVISION_2 | u32::from(effective != 0)]
        .into_iter()
        .chain(halves.map(|half| half as u32));
    Some(words.flat_map(u32::to_le_bytes).collect())
}

fn bits(name: &str) -> Option<u64> {
    let mut known = NAMES.split(' ');
    match name.strip_prefix("cap_") {
        Some(name) => known.position(|known| known == name).map(|bit| 1 << bit),
        None if matches!(name, "" | "all") => Some((1 << known.count()) - 1),
        None => 1_u64.checked_shl(name.parse().ok()?),
    }
}
