package controllers

// addServices lists what other sites may ask of this cluster, a line for each.
func (g *gateway) addServices() {
	handleSite(g, pingStream, nil, acceptPing)
	copies := &farCopies{gateway: g}
	copies.addMirrors()
	copies.addMigrations()
	g.addMachines()
}
