// Package version says which release this program is.
package version

import "runtime/debug"

// Version is set by the linker's -X flag in a release.
var Version string

// String returns the release, or else the module's version that Go recorded, or else "dev".
func String() string {
	if Version != "" {
		return Version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "dev"
}
