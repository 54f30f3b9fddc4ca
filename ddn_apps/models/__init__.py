"""Plain `nn.Module`s, each handed its pooling or matching layer."""
