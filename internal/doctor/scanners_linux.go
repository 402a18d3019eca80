package doctor

import (
	"cmp"
	"regexp"
	"slices"

	"github.com/godwit-storage/godwit/internal/doctor/hostconf"
)

const lvmMend = `In the section devices of /etc/lvm/lvm.conf, begin global_filter with "r|^/dev/loop|", "r|^/dev/nbd|". ` +
	`Do not end it with "a|.*|", which would accept the devices by their other names.`

// Each distribution's lvm.conf shows its own defaults in comments.
var devicesFileByDefault = regexp.MustCompile(`(?m)^\s*# use_devicesfile = 1$`)

func (n Node) hasProgram(name string) bool {
	return n.has("/sbin/"+name, "/usr/sbin/"+name, "/usr/bin/"+name, "/usr/local/sbin/"+name)
}

// deviceNames are those of two devices of a driver, and of a partition.
func deviceNames(driver string) []string {
	return []string{driver + "0", driver + "123", driver + "0p1"}
}

func (n Node) lvm(driver string) verdict {
	if !n.hasProgram("lvm") {
		return ok("LVM is not installed.")
	}
	settings, listsDevices := hostconf.LVM{}, false
	for _, file := range []string{"/etc/lvm/lvm.conf", "/etc/lvm/lvmlocal.conf"} {
		text, err := n.readIfAny(file)
		if err != nil {
			return skipped(asRoot, "%v.", err)
		}
		local, err := hostconf.ParseLVM(text)
		if err != nil {
			return warning("Correct it; lvmconfig --validate checks it.", "%s: %v.", file, err)
		}
		settings.Override(local)
		listsDevices = listsDevices || devicesFileByDefault.MatchString(text)
	}
	// Without its file, LVM goes by the filters.
	file := append(settings["devices/devicesfile"], "system.devices")[0]
	if settings.Enabled("devices/use_devicesfile", listsDevices) && file != "" && n.has("/etc/lvm/devices/"+file) {
		return ok("LVM uses only the devices listed in /etc/lvm/devices/%s.", file)
	}
	global, globalErr := lvmAccepts(settings, "devices/global_filter", driver)
	commands, err := lvmAccepts(settings, "devices/filter", driver)
	switch err = cmp.Or(globalErr, err); {
	case err != nil:
		return warning("Correct the pattern. "+lvmMend, "LVM's %v.", err)
	case !global:
		return ok("LVM's global_filter rejects %s devices.", driver)
	case !commands:
		return warning(lvmMend, "Only LVM's filter rejects %s devices, and scans that udev starts may disregard it.", driver)
	case !settings.Enabled("global/event_activation", true), settings["activation/auto_activation_volume_list"] != nil, settings["activation/volume_list"] != nil:
		return warning(lvmMend, "LVM limits what it activates, but scans %s devices, where a guest's volume group may have the name of the host's.", driver)
	}
	return failed(lvmMend, "LVM scans %s devices, and would activate a guest's volume groups on the host.", driver)
}

func lvmAccepts(settings hostconf.LVM, filter, driver string) (bool, error) {
	for _, name := range deviceNames(driver) {
		// udev gives every physical volume the second name.
		accepted, err := settings.Accepts(filter, "/dev/"+name, "/dev/disk/by-id/lvm-pv-uuid-0aB1cD-2eF3-4gH5-6iJ7-8kL9-0mN1-2oP3qR")
		if accepted || err != nil {
			return accepted, err
		}
	}
	return false, nil
}

func (n Node) multipath(driver string) verdict {
	if !n.hasProgram("multipathd") {
		return ok("multipathd is not installed.")
	}
	var settings hostconf.Multipath
	for _, file := range append([]string{"/etc/multipath.conf"}, n.list("/etc/multipath/conf.d", ".conf")...) {
		text, err := n.readIfAny(file)
		if err != nil {
			return skipped(asRoot, "%v.", err)
		}
		if err := settings.Add(text); err != nil {
			return warning("Correct it; multipath -t shows what is in force.", "%s: %v.", file, err)
		}
	}
	names := deviceNames(driver)[:2]
	switch {
	case slices.ContainsFunc(names, settings.Excepts):
		return failed("Narrow the devnode patterns of blacklist_exceptions, and run: multipathd reconfigure", "blacklist_exceptions lets multipathd claim %s devices.", driver)
	case settings.Blacklists(names[0]) && settings.Blacklists(names[1]):
		return ok("multipathd's blacklist has %s devices.", driver)
	case driver == "loop":
		return ok("multipathd's built-in blacklist has loop devices.")
	}
	return warning(`Add the line devnode "^nbd[0-9]" to the section blacklist of /etc/multipath.conf, and run: multipathd reconfigure`,
		"Only newer releases of multipathd leave nbd devices alone by themselves.")
}
