package controllers

// addServices lists what other sites may ask of this cluster, a line for each.
func (g *gateway) addServices() {
	handleSite(g, pingStream, nil, acceptPing)
	g.addMirrors()
	g.addMachines()
}
