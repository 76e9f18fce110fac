<cg_molecule>
  <name>TET</name>
  <ident>TET</ident>
  <topology>
    <cg_beads>
      <cg_bead> <name>P</name> <type>A</type> <mapping>one</mapping> <beads>1:TET:A1</beads> </cg_bead>
      <cg_bead> <name>Q</name> <type>B</type> <mapping>one</mapping> <beads>1:TET:B1</beads> </cg_bead>
      <cg_bead> <name>R</name> <type>B</type> <mapping>one</mapping> <beads>1:TET:B2</beads> </cg_bead>
      <cg_bead> <name>S</name> <type>A</type> <mapping>one</mapping> <beads>1:TET:A2</beads> </cg_bead>
    </cg_beads>
    <cg_bonded>
      <bond> <name>bond</name> <beads>P Q Q R R S</beads> </bond>
    </cg_bonded>
  </topology>
  <maps>
    <map> <name>one</name> <weights>1</weights> </map>
  </maps>
</cg_molecule>
