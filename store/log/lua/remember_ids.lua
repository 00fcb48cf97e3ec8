-- needs: opened ids
remember(unpack(ARGV))
